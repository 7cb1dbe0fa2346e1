"""What is kept on disk: files of results with their migrations, and folders that can be resumed."""
