"""The compiled entry point, which takes a whole slot."""
