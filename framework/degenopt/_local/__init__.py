"""The local model: what is true at one point. The verdict, the diagnosis and the sensitivities
put it into words, and nothing here knows of them or of a run."""
