"""One reader for each family of image files. Each lists a file's signals without loading their pixels, where it can."""
