"""δ-dense coverage (Kumar, Deshpande and Sarma): is there a recent reading in every cell?"""
