"""One ensemble over several processes."""
