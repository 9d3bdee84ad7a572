"""The numbers behind a summary's and a report's tables and checks."""
