# A cluster with TLS and tokens. It needs the secret `kvstore`, and `kvstore init` once: see
# docs/containers.md. Edit `image`, and the sizes of memory and storage.

# The name under which the nodes find each other. They must do so before any of them is ready.
apiVersion: v1
kind: Service
metadata:
  name: kvstore-peers
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: kvstore}
  ports: [{name: https, port: 7400}]
---
# For clients.
apiVersion: v1
kind: Service
metadata:
  name: kvstore
spec:
  selector: {app.kubernetes.io/name: kvstore}
  ports: [{name: https, port: 7400}]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: kvstore
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: kvstore}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: kvstore
spec:
  replicas: 3
  serviceName: kvstore-peers
  # No pod can become ready alone, so none may wait for another to. Updates still take one at a time.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: kvstore}
  template:
    metadata:
      labels: {app.kubernetes.io/name: kvstore}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: kvstore}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {app.kubernetes.io/name: kvstore}
      containers:
        - name: kvstore
          image: kvstore
          imagePullPolicy: IfNotPresent
          args:
            - serve
            - --listen=0.0.0.0:7400
            - --join=kvstore-peers:7400
            - --data-dir=/var/lib/kvstore/data
            - --replace-after=5m
            - --secret-file=/etc/kvstore/secret
            - --tokens-file=/etc/kvstore/tokens.toml
            - --tls-cert=/etc/kvstore/node.pem
            - --tls-key=/etc/kvstore/node.key
            - --tls-ca=/etc/kvstore/ca.pem
          env:
            # Kubernetes copies this label from the pod's host. Without it, each pod is a zone of its own.
            - name: KVSTORE_ZONE
              valueFrom:
                fieldRef: {fieldPath: "metadata.labels['topology.kubernetes.io/zone']"}
            # The rest is for commands under `kubectl exec`.
            - name: POD_IP
              valueFrom:
                fieldRef: {fieldPath: status.podIP}
            - {name: KVSTORE_ENDPOINT, value: "https://localhost:7400"}
            - {name: KVSTORE_CA_FILE, value: /etc/kvstore/ca.pem}
            - {name: KVSTORE_DISCOVER, value: "false"}
            - name: KVSTORE_TOKEN
              valueFrom:
                secretKeyRef: {name: kvstore, key: operator.token}
          ports: [{name: https, containerPort: 7400}]
          # This paces updates and evictions: a new pod is not ready until its replicas have caught up.
          # As the readiness probe, it would take sound pods out of service when one slice lost its majority.
          # It allows a day, since a node may wait for `init` or for others, or check its whole file.
          startupProbe:
            httpGet: {scheme: HTTPS, port: https, path: "/readyz?caught_up=true"}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 43200
          readinessProbe:
            httpGet: {scheme: HTTPS, port: https, path: /readyz}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 3
          livenessProbe:
            httpGet: {scheme: HTTPS, port: https, path: /healthz}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          lifecycle:
            # So that the service sends it no new connections by the time it stops.
            preStop:
              sleep: {seconds: 5}
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/kvstore}
            - {name: secrets, mountPath: /etc/kvstore, readOnly: true}
      volumes:
        - name: secrets
          secret: {secretName: kvstore, defaultMode: 288} # 0440
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
