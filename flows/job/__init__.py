"""The job as the user gives it, and with its names looked up and its limits checked. No network is touched."""
