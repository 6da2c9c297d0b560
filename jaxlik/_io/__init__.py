"""Files in and out: one reader for every command and family, and safe exports."""
