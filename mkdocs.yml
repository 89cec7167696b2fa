site_name: torchmi
site_description: Mutual-information image registration for PyTorch
site_dir: out/site
strict: true
# Plain .html links, so that the site also opens from a folder.
use_directory_urls: false
hooks: [docs/tools/hooks.py]
exclude_docs: /tools/
not_in_nav: /examples/

extra_css: [site.css]

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}

nav:
  - Home: index.md
  - Coming from other tools: other-tools.md
  - Tutorials:
      - tutorials/demo.md
      - tutorials/doubtful.md
      - tutorials/deformable.md
      - tutorials/epi.md
      - tutorials/dose.md
      - tutorials/microscopy.md
      - tutorials/template.md
      - tutorials/mosaic.md
      - tutorials/slides.md
      - tutorials/training_loop.md
      - tutorials/train_network.md
      - tutorials/own_parts.md
      - tutorials/learn_features.md
      - tutorials/learn_deformation.md
  - Registering:
      - registration.md
      - deformable.md
      - command.md
      - files.md
      - dicom.md
      - microscopy.md
      - large.md
      - cohorts.md
      - groups.md
      - methods.md
      - extending.md
  - In PyTorch:
      - loss.md
      - warp.md
      - layer.md
      - training.md
      - metrics.md
      - devices.md
  - Evidence:
      - benchmarks.md
      - data.md
      - papers.md
      - references.md
  - Reference:
      - conventions.md
      - api.md
      - architecture.md
