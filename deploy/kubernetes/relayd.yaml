apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata:
  name: relayd
  labels: {app.kubernetes.io/name: relayd}
# Above ordinary workloads, and below the cluster's own.
value: 1000000
description: A relay is off the air without its daemon, which can run on no other node.
---
# One daemon on each node labelled relayd/relay=true.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: relayd
  labels: {app.kubernetes.io/name: relayd}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: relayd}
  # A bad release stops at the first relay.
  minReadySeconds: 30
  updateStrategy:
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 1}
  template:
    metadata:
      labels: {app.kubernetes.io/name: relayd}
    spec:
      nodeSelector: {relayd/relay: "true"}
      priorityClassName: relayd
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 15
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        # The kubelet makes host directories for root, and fsGroup does not apply to them.
        - name: own-directories
          image: relayd:1.3.0
          command: [chown, "10001:10001", /run/relayd]
          securityContext:
            runAsNonRoot: false
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL], add: [CHOWN]}
          resources:
            requests: {cpu: 100m, memory: 32Mi}
            limits: {cpu: 100m, memory: 32Mi}
          volumeMounts:
            - {name: sockets, mountPath: /run/relayd}
      containers:
        - name: relayd
          image: relayd:1.3.0
          env:
            # The kubelet probes the pod's address in plain text. The NetworkPolicy guards it.
            - {name: RELAYD_LISTEN, value: "0.0.0.0:50051,unix:/run/relayd/relayd.sock"}
            - {name: RELAYD_METRICS_LISTEN, value: "0.0.0.0:9464"}
            - {name: RELAYD_ALLOW_PLAINTEXT, value: "true"}
            - {name: RELAYD_LOG_FORMAT, value: json}
          ports:
            - {name: grpc, containerPort: 50051}
            - {name: metrics, containerPort: 9464}
          # Sees a ready daemon within a second, and spares one that must compile for an older CPU.
          startupProbe:
            grpc: {port: 50051}
            periodSeconds: 1
            failureThreshold: 180
          readinessProbe:
            grpc: {port: 50051}
            periodSeconds: 5
            timeoutSeconds: 2
          livenessProbe:
            grpc: {port: 50051}
            periodSeconds: 10
            timeoutSeconds: 5
          # No CPU limit: a throttled daemon stalls for many slots at a time.
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: sockets, mountPath: /run/relayd}
      # Not the systemd unit's directory, which belongs to another user.
      volumes:
        - name: sockets
          hostPath: {path: /run/relayd-pod, type: DirectoryOrCreate}
---
apiVersion: v1
kind: Service
metadata:
  name: relayd
  labels: {app.kubernetes.io/name: relayd}
spec:
  selector: {app.kubernetes.io/name: relayd}
  # A controller reaches the daemon on its own node, never another relay's.
  internalTrafficPolicy: Local
  ports:
    - {name: grpc, port: 50051, targetPort: grpc}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: relayd
  labels: {app.kubernetes.io/name: relayd}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: relayd}
  # There is no egress rule, because the daemon connects to nothing.
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {relayd/client: "true"}
      ports: [{port: grpc}]
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
      ports: [{port: metrics}]
