# A velocity network for hippocampus crops of one contrast, trained with their labels. It needs none in use.
#   torchmi fit --config train-hippocampus-labels --data.images DIR/images --data.labels DIR/labels
format: 1
model:
  network:
    class_path: torchmi.learn.VelocityNetwork
    init_args: {ndim: 3}
  similarity:
    class_path: torchmi.LocalCorrelationLoss
  diffusion: 0.2
  dice: 6.0
data:
  class_path: torchmi.learn.PairDataModule
  init_args:
    images: data/hippocampus/images
    labels: data/hippocampus/labels
    subjects: 170  # The last 30 are never read.
    validation: 20
    shape: [35, 51, 35]
    augmentation: {rotation: 3, shift: 1, scale: 0.03}
    batch_size: 2
    pairs_per_epoch: 1000
trainer:
  max_epochs: 7
  num_sanity_val_steps: 0
  default_root_dir: runs/hippocampus-labels
