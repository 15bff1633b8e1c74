site_name: fedsim
site_dir: build/site
strict: true
use_directory_urls: false
# The theme's own files only: its highlighter would come from another host.
theme:
  name: mkdocs
  highlightjs: false
  color_mode: light
extra_css: [site.css]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - toc:
      permalink: true
      slugify: !!python/name:markdown.extensions.toc.slugify_unicode
nav:
  - Start: index.md
  - Concepts: concepts.md
  - Guides:
      - Coming from Opacus, Flower or pfl: migrating.md
      - Train from the shell: training.md
      - Train from Python: python.md
      - Set a privacy budget: trust.md
      - Bring your data: data.md
      - Choose a task and metrics: tasks.md
      - Choose a model: models.md
      - Use a frozen encoder: encoders.md
      - Use scattering features: scattering.md
      - Compare runs: comparing.md
      - From one table to a shipped model: walkthrough.md
      - Export a model: export.md
      - Estimate a private mean: mechanisms.md
      - Plug in your own algorithm: extending.md
      - State and audit a guarantee: auditing.md
      - Run on Ray or real nodes: deployment.md
      - Deploy secure aggregation: secure.md
  - Reference:
      - Keys: reference/keys.md
      - Commands: reference/commands.md
      - A node's config: reference/node.md
      - Results and files: reference/results.md
      - Mechanisms: reference/mechanisms.md
      - Python: reference/python.md
  - For reviewers:
      - What ε covers: privacy.md
      - How ε is counted: accounting.md
      - Results: results.md
      - Performance: performance.md
      - Gradients: gradients.md
      - Architecture: architecture.md
