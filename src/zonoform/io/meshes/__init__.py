"""Mesh files, through PyVista: fields on their nodes or cells, and meshes with bounds added."""
