"""Effects under interference within clusters (Papadogeorgou, Mealli and Zigler, 2019)."""
