# An affine network for T1 and PD slices that are moved by up to 15 degrees and 10 pixels.
#   python benchmarks/networks.py write-slices runs/slices/data
#   torchmi fit --config configs/train-slices.yaml
format: 1
model:
  network:
    class_path: torchmi.learn.AffineNetwork
    init_args: {ndim: 2, transform: affine, widths: [16, 24, 32]}
data:
  class_path: torchmi.learn.PairDataModule
  init_args:
    images: runs/slices/data/pairs.csv
    spacing: 2.0
    augmentation: {rotation: 17, shift: 13, scale: 0.03}
    augment_validation: true
    batch_size: 4
    pairs_per_epoch: 600
trainer:
  max_epochs: 4
  default_root_dir: runs/slices
