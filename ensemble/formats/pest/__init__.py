"""PEST control files, read as they are, and the results that PEST's tools expect."""
