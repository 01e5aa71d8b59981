site_name: egljax
site_description: Galaxy shapes and calibrated shear for weak lensing, in JAX
use_directory_urls: false
strict: true
hooks: [scripts/site_pages.py]
watch: [README.md, notebooks, egljax]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the site then loads nothing from elsewhere
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [site.css]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [scripts/live_signatures.py]
            heading_level: 3
            show_root_heading: true
            show_root_toc_entry: true
            show_source: false
            show_bases: false
            show_labels: false
            separate_signature: true
            merge_init_into_class: true
            inherited_members: true
            members_order: source
            filters: ["!^_", "!^tree_"]
            docstring_section_style: list
            docstring_options: { warnings: false }

nav:
  - Home: index.md
  - Using it:
      - Choosing: choosing.md
      - Conventions: conventions.md
      - "Stamps: egljax fit": files.md
      - "Images: egljax field": survey.md
      - "Coadds: egljax shear": shear.md
      - Survey files: formats.md
      - The PSF: psf.md
      - Halos, trails and offsets: cleaning.md
      - Noise, bands and sampling: stamps.md
      - Null tests and science: lensing.md
      - Plots: plots.md
      - Gradients: gradients.md
      - Simulator: simulator.md
      - Clusters: clusters.md
      - GPUs: gpus.md
      - From HSM or ngmix: migrating.md
  - Methods and results:
      - The fit: method.md
      - Shear from stamps: calibration.md
      - Shear from whole images: blends.md
      - The mean shear and its errors: mean-shear.md
      - The paper's tests: paper.md
      - Speed: speed.md
  - Notebooks:
      - notebooks/1-basis.md
      - notebooks/2-batches.md
      - notebooks/3-cluster.md
      - notebooks/4-calibration.md
      - notebooks/5-psf-errors.md
      - notebooks/6-blends.md
  - Reference:
      - API: api.md
      - Columns: columns.md
      - Flags: flags.md
      - Changelog: CHANGELOG.md
      - Architecture: architecture.md
      - Contributing: CONTRIBUTING.md
