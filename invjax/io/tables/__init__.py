"""The one table reader: from a file to cells, to a header and a body, to numbers."""
