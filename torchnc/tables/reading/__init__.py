"""The first step: from the bytes of a file to chunks of its columns."""
