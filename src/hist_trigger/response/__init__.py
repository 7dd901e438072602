"""The band of the offline value y against the online value x: columns, place, width, shape."""
