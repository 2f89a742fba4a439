"""From a Record to the leads and beats that are fit for a verdict."""
