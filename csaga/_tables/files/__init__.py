"""Tables in files: CSV, Parquet and folders of parts."""
