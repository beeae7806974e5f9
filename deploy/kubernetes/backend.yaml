# Two receivers of one name would push each other off the broker. For more, copy this with --fleet.
apiVersion: apps/v1
kind: Deployment
metadata: {name: cellfleet-receiver}
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: cellfleet, role: receiver}
  template:
    metadata:
      labels: {app: cellfleet, role: receiver}
    spec:
      enableServiceLinks: false  # their variables would pass for CELLFLEET_* settings
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
      containers:
        - name: receiver
          image: cellfleet:local
          args: [receiver]
          envFrom:
            - configMapRef: {name: cellfleet}
            - secretRef: {name: cellfleet}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          resources:
            requests: {cpu: 500m, memory: 256Mi}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: cellfleet-worker}
spec:
  replicas: 2
  selector:
    matchLabels: {app: cellfleet, role: worker}
  template:
    metadata:
      labels: {app: cellfleet, role: worker}
    spec:
      enableServiceLinks: false  # their variables would pass for CELLFLEET_* settings
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
      containers:
        - name: worker
          image: cellfleet:local
          args: [worker]
          envFrom:
            - configMapRef: {name: cellfleet}
            - secretRef: {name: cellfleet}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          resources:
            requests: {cpu: 1, memory: 1536Mi}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: cellfleet-api}
spec:
  replicas: 2
  selector:
    matchLabels: {app: cellfleet, role: api}
  template:
    metadata:
      labels: {app: cellfleet, role: api}
    spec:
      enableServiceLinks: false  # their variables would pass for CELLFLEET_* settings
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
      containers:
        - name: api
          image: cellfleet:local
          args: [api]
          envFrom:
            - configMapRef: {name: cellfleet}
            - secretRef: {name: cellfleet}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          resources:
            requests: {cpu: 250m, memory: 512Mi}
          # Not /readyz: the API is still of use while the receiver restarts.
          readinessProbe:
            httpGet: {path: /healthz, port: 8000}
          livenessProbe:
            httpGet: {path: /healthz, port: 8000}
            initialDelaySeconds: 60
            timeoutSeconds: 10
---
apiVersion: v1
kind: Service
metadata: {name: cellfleet-api}
spec:
  selector: {app: cellfleet, role: api}
  ports: [{port: 8000}]
