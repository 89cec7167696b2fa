format: 1
transform: affine
search: none
levels: 2
