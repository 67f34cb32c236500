"""`mesh`: a patient's whole brain in tetrahedra."""
