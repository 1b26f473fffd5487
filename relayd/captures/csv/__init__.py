"""The reader for CSV files."""
