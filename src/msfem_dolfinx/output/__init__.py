"""What a user sees of a result: files, pictures, progress and the closing summary."""
