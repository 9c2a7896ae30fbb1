"""Reading a record from a text table, a .mat file or a .npz file."""

from jaxbcd._reading._read import Reading, read, read_with_details

__all__ = ["Reading", "read", "read_with_details"]
