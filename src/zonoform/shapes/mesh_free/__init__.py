"""A centre and a scale at each node as one function of what lies around it, learned once from all nodes."""
