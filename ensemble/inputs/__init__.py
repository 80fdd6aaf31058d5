"""Users' files: tables and campaigns."""
