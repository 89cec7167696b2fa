format: 1
model:
  network:
    class_path: torchmi.learn.VelocityNetwork
    init_args: {ndim: 2, widths: [4, 4], steps: 4}
  similarity: mi
  diffusion: 0.25
  bending: 0.1
  learning_rate: 0.004
  optimizer: muon
data:
  class_path: torchmi.learn.PhantomDataModule
  init_args:
    folder: data
    count: 8
    validation: 2
    augmentation: {rotation: 5, shift: 1, scale: 0.05, contrast: 0.5, mirror: [0]}
    pairs_per_epoch: 120
trainer:
  max_epochs: 1
  logger: false
  callbacks:
    - class_path: ModelCheckpoint
      init_args: {dirpath: ., filename: checkpoint-1, save_weights_only: true}
