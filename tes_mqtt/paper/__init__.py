"""The case study of Lu, Lian, Zhu and Ma, run on this project's own roles."""
