site_name: tf_lowprec
site_dir: build/site
use_directory_urls: false  # So the site also opens from a folder.
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks:
  - tools/site_hooks.py
theme:
  name: mkdocs
  navigation_depth: 3
nav:
  - Overview: index.md
  - getting-started.md
  - Tutorials:
      - tutorials/text-classifier.md
      - tutorials/language-model.md
      - tutorials/large-model.md
      - tutorials/image-model.md
      - tutorials/number-formats.md
  - Guides:
      - choosing.md
      - converting.md
      - large-models.md
      - optimizers.md
      - diagnostics.md
      - serving.md
      - litert.md
      - language-exports.md
      - building.md
      - gpus.md
  - Look up:
      - reference.md
      - warnings.md
      - glossary.md
  - Measurements:
      - hub-models.md
      - engines.md
      - experiments.md
  - How it works:
      - arithmetic.md
      - kernels.md
      - architecture.md
      - fuzzing.md
