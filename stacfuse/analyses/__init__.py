"""What is made from a job or its result: validation, field profiles, and maps of seasons, anomalies and harmonics."""
