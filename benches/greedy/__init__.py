"""A soak in which greedy holders try to harm the others, and to hide what they do."""
