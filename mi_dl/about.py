"""The version, and the notice that every output carries."""

__version__ = "0.4.0"
NOTICE = "For research use only. mi_dl is not a medical device and gives no diagnosis."
