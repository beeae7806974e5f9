# Three NATS nodes, of which any one may be lost.
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: cellfleet-broker}
spec:
  replicas: 3
  serviceName: cellfleet-peers
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: cellfleet, role: broker}
  template:
    metadata:
      labels: {app: cellfleet, role: broker}
    spec:
      enableServiceLinks: false  # their variables would pass for CELLFLEET_* settings
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
      containers:
        - name: broker
          image: cellfleet:local
          args:
            - broker
            - --peer=cellfleet-broker-0.cellfleet-peers:6222
            - --peer=cellfleet-broker-1.cellfleet-peers:6222
            - --peer=cellfleet-broker-2.cellfleet-peers:6222
          envFrom:
            - configMapRef: {name: cellfleet}
            - secretRef: {name: cellfleet}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          resources:
            requests: {cpu: 500m, memory: 1Gi}
          readinessProbe:
            tcpSocket: {port: 1883}
          volumeMounts:
            - {name: data, mountPath: /var/lib/cellfleet}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 50Gi}
---
apiVersion: v1
kind: Service
metadata: {name: cellfleet-peers}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: cellfleet, role: broker}
  ports: [{port: 6222}]
---
apiVersion: v1
kind: Service
metadata: {name: cellfleet-mqtt}
spec:
  selector: {app: cellfleet, role: broker}
  ports: [{port: 1883}]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: cellfleet-broker}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: cellfleet, role: broker}
