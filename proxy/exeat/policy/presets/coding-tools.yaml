# How `rules.flow` takes the tools of Claude Code, Codex, the Gemini command line and opencode. It opens no host.
tools:
  # They bring the developer's files to the model. What a command sends is judged as a call of its own.
  Read: &private {flow: [private]}
  Grep: *private
  Edit: *private
  MultiEdit: *private
  NotebookRead: *private
  NotebookEdit: *private
  LSP: *private
  Bash: *private
  BashOutput: *private
  TaskOutput: *private
  Monitor: *private
  PowerShell: *private
  shell: *private
  shell_command: *private
  local_shell: *private
  exec: *private
  exec_command: *private
  write_stdin: *private
  js_repl: *private
  view_image: *private
  grep_files: *private
  run_shell_command: *private
  replace: *private
  grep_search: *private
  search_file_content: *private
  read_background_output: *private
  "*read_file": *private
  "*read_text_file": *private
  "*read_media_file": *private
  "*read_many_files": *private
  "*read_multiple_files": *private
  "mcp_*filesystem_*": *private
  "filesystem.*": *private
  # They bring other people's text.
  WebFetch: &untrusted {flow: [untrusted]}
  WebSearch: *untrusted
  codesearch: *untrusted
  web__run: *untrusted
  "*_web_search*": *untrusted
  "*.*web_search*": *untrusted
  "mcp_*_fetch": *untrusted
  fetch.fetch: *untrusted
  "*get_issue*": *untrusted
  "*issue_read": *untrusted
  "*list_issues": *untrusted
  "*search_issues": *untrusted
  "*get_pull_request*": *untrusted
  "*pull_request_read": *untrusted
  "*list_pull_requests": *untrusted
  "*search_pull_requests": *untrusted
  "*get_discussion*": *untrusted
  # Anyone can write to an inbox, and the rest of it is private.
  "*_read_email": &mail {flow: [untrusted, private]}
  "*.read_email": *mail
  "*search_emails": *mail
  "*list_emails": *mail
  "*get_gmail_*": *mail
  "*search_gmail_*": *mail
  "*gmail_read_*": *mail
  "*gmail_search_*": *mail
  # Their names say that they write, and they write only on this machine.
  Write: &local {flow: []}
  apply_patch: *local
  patch: *local
  TodoWrite: *local
  write_todos: *local
  update_plan: *local
  update_topic: *local
  save_memory: *local
  TaskCreate: *local
  TaskUpdate: *local
  CronCreate: *local
  CronDelete: *local
  TeamCreate: *local
  TeamDelete: *local
  SendMessage: *local
  send_input: *local
  collaboration.send_message: *local
  send_message_to_user_async: *local
  create_goal: *local
  update_goal: *local
  write_file: *local
