"""One reader for each family of mesh files. Their errors complete "Cannot read <file>: ..."."""
