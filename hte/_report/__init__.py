"""A result in sentences, tables and pictures. It reads a `Record`, and knows no design."""
