site_name: jaxcc
site_description: Certified, differentiable chance-constrained programs over Wasserstein balls
# So that site/index.html works without a server.
use_directory_urls: false

nav:
  - Start: index.md
  - The ideas: ideas.md
  - Tutorials:
      - From a spreadsheet to a decision: tutorial-spreadsheet.md
      - Training through a layer: tutorial-training.md
      - Tuning w: tutorial-tuning.md
  - Deciding:
      - Commands: commands.md
      - Files: files.md
      - Modelling: modelling.md
      - Choosing θ: theta.md
      - Choosing a method: methods.md
      - CVXPY: cvxpy.md
  - Training:
      - Layers: training.md
      - Checkpoints, devices and processes: running.md
  - Evidence:
      - The certificate: certificate.md
      - Guarantees on real outcomes: guarantees.md
      - Lower bounds and claims: bounds.md
      - Examples: examples.md
      - Performance: performance.md
  - API:
      - Overview: api.md
      - Reference: reference.md
  - Maintaining:
      - Contributing: contributing.md
      - Architecture: architecture.md
      - Measurements: measurements.md

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [style.css]
hooks: [manual/hooks.py]

markdown_extensions:
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc: { permalink: true }

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_heading: true
            show_source: false
            # These names are shared among the package's modules, and are not public.
            filters:
              - "!^_"
              - "!^(make_blocks|default_log_weights|method_name|is_one_program)$"
              - "!^(signed_distances|failures|uncertain|readings|refreshed)$"
