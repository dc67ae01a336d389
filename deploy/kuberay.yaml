# UNTESTED ON KUBERNETES. It follows KubeRay's documentation and the tests' cluster, and has never been applied.
# The image is deploy/server.Dockerfile's. See docs/operations/cluster.md. First make Ray's token:
#   kubectl create secret generic fumehood-ray --from-literal token="$(openssl rand -hex 32)"
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: fumehood
spec:
  headGroupSpec:
    rayStartParams:
      num-cpus: "0" # No sandbox runs beside Ray's own state.
      include-dashboard: "false"
    template:
      spec:
        automountServiceAccountToken: false
        containers:
          - name: head
            image: registry.example.com/fumehood-server:0.1.0
            env:
              - { name: GRPC_ENABLE_FORK_SUPPORT, value: "0" }
              - &token { name: RAY_AUTH_TOKEN, valueFrom: { secretKeyRef: { name: fumehood-ray, key: token } } }
            ports:
              - { name: gcs-server, containerPort: 6379 }
              - { name: client, containerPort: 10001 }
            resources:
              limits: { cpu: "4", memory: 8Gi }
            # KubeRay's own probes need wget and Ray's dashboard, and the image has neither.
            readinessProbe: &head-is-up
              tcpSocket: { port: 6379 }
              failureThreshold: 12
            livenessProbe: *head-is-up
  workerGroupSpecs:
    - groupName: sandboxes
      replicas: 2
      minReplicas: 1
      maxReplicas: 100
      rayStartParams:
        node-manager-port: "6380"
        object-store-memory: "1000000000" # Ray would keep 30% of the memory from the sandboxes.
      template:
        spec:
          automountServiceAccountToken: false
          shareProcessNamespace: true # So that the pod's first process reaps what a sandbox's watchdog leaves.
          containers:
            - name: worker
              image: registry.example.com/fumehood-server:0.1.0
              env: [*token]
              securityContext:
                privileged: true # For /dev/kvm, cgroups and the jail's namespaces. Give these pods nodes of their own.
              resources:
                limits: { cpu: "16", memory: 64Gi }
              readinessProbe: &worker-is-up
                tcpSocket: { port: 6380 }
                failureThreshold: 12
              livenessProbe: *worker-is-up
              volumeMounts:
                - { name: store, mountPath: /var/lib/fumehood }
          volumes:
            - { name: store, emptyDir: {} }
---
# The token travels unencrypted, and whoever has it runs code on every node, outside any sandbox.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: fumehood
spec:
  podSelector:
    matchLabels: { ray.io/cluster: fumehood }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { ray.io/cluster: fumehood }
        - podSelector:
            matchLabels: { fumehood/caller: "true" }
