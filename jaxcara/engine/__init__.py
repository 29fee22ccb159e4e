"""The one patient loop, and its spread over chunks and threads."""
