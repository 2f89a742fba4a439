"""CSV and workbooks, for samples and manifests."""
