"""Text as it comes from users' files and programs, and as it may be shown."""
