from gss_py.problems.fields import VectorField, vector_field

__all__ = ["VectorField", "vector_field"]
