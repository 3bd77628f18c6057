"""What the Prefect flows need around them: an API, schedules and events."""
