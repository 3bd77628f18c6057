"""What is made from a job or its result: validation, tables of fields and points, and maps such as seasons."""
