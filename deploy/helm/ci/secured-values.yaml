# Users from a Secret, and TLS on every listener that can have it.
tls: {secretName: quintet-tls}
godToken: {name: quintet-users, key: god-token}
users:
  - name: sender
    token: {name: quintet-users, key: sender}
    send: ["queue:*"]
  - name: worker
    token: {name: quintet-users, key: worker}
    receive: ["queue:*"]
listeners:
  # Syslog has no login, so whoever reaches the port acts as this user.
  syslog: {user: sender}
  syslog-udp: {port: 5515, user: sender}
config:
  queue:
    - {match: jobs, max_length: 1000000, max_attempts: 5, retry_delay: 1s, dead_letter: jobs-dead}
