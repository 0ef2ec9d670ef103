"""Users' data in: files of any common form, Python objects and Yahoo."""
