"""Log files in, saved controllers out, and bridges to other libraries."""
