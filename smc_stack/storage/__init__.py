"""Files on disk that several layers share: run folders and CSV tables."""
