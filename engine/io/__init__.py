"""Reading and writing tables and saved matches."""
