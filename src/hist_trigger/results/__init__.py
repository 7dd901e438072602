"""The objects that users get back, with their text and HTML forms."""
