"""From a cohort to a finished run and an exported model."""
