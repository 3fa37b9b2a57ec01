"""Arrays in Python: containers, labels, units, the matching of two fields, and the grid."""
