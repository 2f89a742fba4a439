"""The device and precision, and the processes of a job."""
