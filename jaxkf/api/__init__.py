"""The verbs and result classes that the top level of the package exports."""
