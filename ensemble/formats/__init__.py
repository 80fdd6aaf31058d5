"""Users' files.

tables/          text tables and workbooks
campaign/        campaign files
programs/        any simulator, through templates and instructions
pest/, petab/    PEST control files and PEtab problems; `control_file.py` and `petab_file.py` make them campaigns
"""
