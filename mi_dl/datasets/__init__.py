"""From a folder to a labelled cohort."""
